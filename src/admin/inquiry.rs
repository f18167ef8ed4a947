//! The threads that wait for the cores on behalf of HTTP requests.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::Waker;

use super::http::{Response, Status};
use super::sheet::{Sheet, StuckCores};
use super::{prometheus, status};
use crate::io::{Phase, Wiring};

/// A core that takes longer to answer is stuck.
const PATIENCE: Duration = Duration::from_secs(2);
/// After each answer, so that a flood of requests is no flood for the cores.
const REST: Duration = Duration::from_millis(25);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Question {
    Health,
    Readiness,
    Metrics,
    Status,
    HotKeys,
}

/// A thread that works on one question at a time. Dropping it waits for that one.
pub struct Inquirer {
    subjects: &'static [Question],
    is_busy: bool,
    answers: Receiver<(Question, Response)>,
    thread: Option<(SyncSender<Question>, JoinHandle<()>)>,
}

impl Inquirer {
    /// `waker` is woken for each answer.
    pub fn start(
        name: &str,
        subjects: &'static [Question],
        wiring: &Arc<Wiring>,
        waker: &Arc<Waker>,
    ) -> io::Result<Self> {
        let (questions, inbox) = mpsc::sync_channel(1);
        let (outbox, answers) = mpsc::sync_channel(1);
        let (wiring, waker) = (wiring.clone(), waker.clone());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            for question in inbox {
                let response = answer(question, &wiring).unwrap_or_else(|cores| blame(&cores));
                // It has room, unless the last answer was left behind by a stop.
                let _ = outbox.try_send((question, response));
                let _ = waker.wake();
                thread::sleep(REST);
            }
        })?;
        Ok(Self { subjects, is_busy: false, answers, thread: Some((questions, thread)) })
    }

    pub fn can_take(&self, question: Question) -> bool {
        !self.is_busy && self.subjects.contains(&question)
    }

    pub fn ask(&mut self, question: Question) {
        if let Some((questions, _)) = &self.thread {
            self.is_busy = questions.try_send(question).is_ok();
        }
    }

    pub fn poll_answer(&mut self) -> Option<(Question, Response)> {
        self.answers.try_recv().ok().inspect(|_| self.is_busy = false)
    }
}

impl Drop for Inquirer {
    fn drop(&mut self) {
        if let Some((questions, thread)) = self.thread.take() {
            drop(questions);
            let _ = thread.join();
        }
    }
}

fn answer(question: Question, wiring: &Wiring) -> Result<Response, StuckCores> {
    let read = &|page| wiring.stats(page, PATIENCE).map(|lines| Sheet::parse(&lines));
    Ok(match question {
        _ if !wiring.has_entered(Phase::Serving) => Response::text(Status::Unavailable, "loading"),
        Question::Readiness if wiring.has_entered(Phase::Draining) => {
            Response::text(Status::Unavailable, "draining")
        }
        Question::Health | Question::Readiness => match wiring.stuck_cores(PATIENCE) {
            cores if cores.is_empty() => Response::text(Status::Ok, "ok"),
            cores => return Err(cores),
        },
        Question::Metrics => {
            let cores = wiring.shared.facts.config.threads;
            Response::ok(prometheus::CONTENT_TYPE, &prometheus::scrape(read, cores))
        }
        Question::Status => Response::ok("application/json", &status::sample(read)?.to_string()),
        Question::HotKeys => Response::ok("application/json", &status::hot_keys(read)?.to_string()),
    })
}

fn blame(cores: &[usize]) -> Response {
    let secs = PATIENCE.as_secs();
    let lines = cores.iter().map(|core| format!("core {core} is stuck: no answer in {secs} s"));
    Response::text(Status::Unavailable, &lines.collect::<Vec<_>>().join("\n"))
}
