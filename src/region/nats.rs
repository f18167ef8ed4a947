//! A region's bus on NATS JetStream: one stream with a subject for each origin, read by consumers that nobody keeps.
//!
//! Any failure drops the connection, so that no command lingers in it to be sent much later.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::time::Duration;

use async_nats::datetime::{DateTime, from_nanos};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::{self, Context, ErrorCode, stream};
use async_nats::{Client, ConnectOptions};
use bytes::Bytes;
use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt};

use super::bus::{Bus, Delivery, Extent, Micros, Start};
use crate::client::Tls;
use crate::config::{self, Login};
use crate::protocol::region::{HEADER_BYTES, MESSAGE_BYTES_MAX};

const PATIENCE: Duration = Duration::from_secs(3);
/// Of a stream that a node creates. One that is there stays as it is.
const STREAM_AGE_MAX: Duration = Duration::from_secs(3600);
const STREAM_BYTES_MAX: i64 = 1 << 30;
const CONSUMER_IDLE_MAX: Duration = Duration::from_secs(10);
/// What a reader asks for ahead: this many messages, and the bytes of this many of the largest.
const READ_AHEAD: (usize, usize) = (4096, 4);
const ROSTER_MAX: usize = 16_384;

pub struct Nats {
    settings: config::Bus,
    stream: String,
    subjects: String,
    connection: RefCell<Option<(Client, Context)>>,
    has_stream: Cell<bool>,
    /// As the server last said.
    payload_bytes_max: Cell<usize>,
    stored_bytes_max: Cell<usize>,
}

/// A server's words stay on one line of the log.
fn cause(error: impl Display) -> String {
    error.to_string().replace(char::is_control, " ")
}

fn micros(time: DateTime) -> Micros {
    (time.unix_timestamp_nanos() / 1000) as Micros
}

fn deliver(message: Result<jetstream::Message, impl Display>) -> Result<Delivery, String> {
    let message = message.map_err(cause)?;
    let (info, payload) = (message.info().map_err(cause)?, message.payload.clone());
    Ok(Delivery {
        sequence: info.stream_sequence,
        stamp: micros(info.published),
        pending: info.pending,
        payload,
    })
}

impl Nats {
    pub fn new(settings: &config::Bus) -> Self {
        Self {
            stream: format!("corecache-{}", settings.region),
            subjects: format!("corecache.{}.*", settings.region),
            settings: settings.clone(),
            connection: None.into(),
            has_stream: false.into(),
            stored_bytes_max: usize::MAX.into(),
            payload_bytes_max: (1 << 20).into(),
        }
    }

    async fn connect(&self) -> Result<(Client, Context), String> {
        let options =
            ConnectOptions::new().name("corecache").max_reconnects(1).connection_timeout(PATIENCE);
        let options = match self.settings.login.clone() {
            None => options,
            Some(Login::Password { user, password }) => options.user_and_password(user, password),
            Some(Login::Token(token)) => options.token(token),
            Some(Login::Signed(text)) => options.credentials(&text).map_err(cause)?,
        };
        // A server may insist on TLS whatever its URL says, and the crate's own settings would then panic
        // for having two providers of cryptography to choose from.
        let tls = self.settings.tls.clone().map_or_else(Tls::system, Ok);
        let options = options.tls_client_config(
            tls.map_or_else(|_| Tls::trusting_nobody(), |it| Ok(it.config())).map_err(cause)?,
        );
        let client = options.tls_optional().connect(&self.settings.urls).await.map_err(cause)?;
        Ok((client.clone(), jetstream::new(client)))
    }

    async fn call<T>(
        &self,
        call: impl AsyncFnOnce(Context) -> Result<T, String>,
    ) -> Result<T, String> {
        let connected = async {
            let (client, context) = match self.connection.take() {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            self.payload_bytes_max.set(client.max_payload());
            call(context.clone())
                .await
                .inspect(|_| *self.connection.borrow_mut() = Some((client, context)))
        };
        let outcome = tokio::time::timeout(PATIENCE, connected).await;
        outcome.unwrap_or_else(|_| Err(format!("it has not answered in {PATIENCE:?}")))
    }

    async fn consumer(
        &self,
        context: &Context,
        deliver_policy: DeliverPolicy,
    ) -> Result<PullConsumer, String> {
        let config = pull::Config {
            // NATS 2.9 wants one for the last messages.
            filter_subject: if deliver_policy == DeliverPolicy::LastPerSubject {
                self.subjects.clone()
            } else {
                String::new()
            },
            deliver_policy,
            ack_policy: AckPolicy::None,
            inactive_threshold: CONSUMER_IDLE_MAX,
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        context.create_consumer_on_stream(config, &self.stream).await.map_err(cause)
    }
}

impl Bus for Nats {
    type Deliveries = LocalBoxStream<'static, Result<Delivery, String>>;

    fn message_bytes_max(&self) -> usize {
        self.payload_bytes_max.get().min(self.stored_bytes_max.get())
    }

    async fn publish(&self, origin: u64, message: Bytes) -> Result<(), String> {
        self.call(async |context| {
            if !self.has_stream.take() {
                let config = stream::Config {
                    name: self.stream.clone(),
                    subjects: vec![self.subjects.clone()],
                    max_age: STREAM_AGE_MAX,
                    max_bytes: STREAM_BYTES_MAX,
                    ..Default::default()
                };
                let stream = context.get_or_create_stream(config).await.map_err(cause)?;
                let limit = stream.cached_info().config.max_message_size.try_into().ok();
                self.stored_bytes_max.set(limit.filter(|&it| it > 0).unwrap_or(usize::MAX));
            }
            context
                .publish(self.subjects.replace('*', &format!("{origin:016x}")), message)
                .await
                .map_err(cause)?
                .await
                .map_err(cause)?;
            self.has_stream.set(true);
            Ok(())
        })
        .await
    }

    async fn describe(&self) -> Result<Option<Extent>, String> {
        self.call(async |context| match context.get_stream(&self.stream).await {
            Ok(stream) => {
                let stream::Info { created, state, .. } = stream.cached_info();
                Ok(Some(Extent {
                    created: micros(*created),
                    first: state.first_sequence.max(1),
                    last: state.last_sequence,
                    first_stamp: micros(state.first_timestamp),
                    last_stamp: micros(state.last_timestamp),
                }))
            }
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(it)
                    if it.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                {
                    Ok(None)
                }
                _ => Err(cause(error)),
            },
        })
        .await
    }

    async fn roster(&self) -> Result<Vec<Delivery>, String> {
        self.call(async |context| {
            let consumer = self.consumer(&context, DeliverPolicy::LastPerSubject).await?;
            let count = (consumer.cached_info().num_pending as usize).min(ROSTER_MAX);
            if count == 0 {
                return Ok(Vec::new());
            }
            let messages = consumer.fetch().max_messages(count).messages().await.map_err(cause)?;
            let header_only = |it: Delivery| Delivery {
                payload: Bytes::copy_from_slice(&it.payload[..HEADER_BYTES.min(it.payload.len())]),
                ..it
            };
            messages.map(|it| deliver(it).map(header_only)).try_collect().await
        })
        .await
    }

    /// NATS 2.9 tells its time only as that at which it has made something.
    async fn clock(&self) -> Result<Micros, String> {
        self.call(async |context| {
            Ok(micros(self.consumer(&context, DeliverPolicy::New).await?.cached_info().created))
        })
        .await
    }

    async fn read(&self, start: Start) -> Result<Self::Deliveries, String> {
        let policy = match start {
            Start::At(start_sequence) => DeliverPolicy::ByStartSequence { start_sequence },
            Start::Since(at) => DeliverPolicy::ByStartTime {
                start_time: from_nanos(i128::from(at) * 1000).map_err(cause)?,
            },
        };
        let messages = self.call(async |context| {
            let (consumer, (count, largest)) = (self.consumer(&context, policy).await?, READ_AHEAD);
            let bytes = largest * self.message_bytes_max().min(MESSAGE_BYTES_MAX);
            consumer
                .stream()
                .max_messages_per_batch(count)
                .max_bytes_per_batch(bytes)
                .messages()
                .await
                .map_err(cause)
        });
        Ok(messages.await?.map(deliver).boxed_local())
    }
}
