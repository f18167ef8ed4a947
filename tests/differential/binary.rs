//! Compares binary replies. Only their CAS tokens may differ.

use crate::binary_commands::BinaryRequest;
use crate::request::{Request, Side};
use crate::support::binary::BinaryClient;
use crate::support::client::Client;
use crate::support::packet::Packet;
use crate::tokens::{TokenPair, Tokens};
use crate::{PIPELINES_PER_SEED, Run};

pub fn compare(mut run: Run) {
    let mut our_client = run.ours.connect_binary();
    let mut their_client = BinaryClient::new(run.theirs.connect());
    let (mut our_text, mut their_text) = (run.ours.connect(), run.theirs.connect());
    for _ in 0..PIPELINES_PER_SEED {
        let pipeline = run.generator.binary_pipeline();
        let their_replies = exchange(&mut their_client, &pipeline, Side::Memcached);
        let our_replies = exchange(&mut our_client, &pipeline, Side::Corecache);
        for (request, (ours, theirs)) in pipeline.iter().zip(our_replies.iter().zip(&their_replies))
        {
            let sent = request.packet(Side::Memcached);
            run.history.record(&request.key, format!("{sent:?} -> {theirs:?}"));
            assert!(
                replies_match(ours, theirs, &request.key, &mut run.generator.tokens),
                "\n  request {:?}\ncorecache {ours:?}\nmemcached {theirs:?}",
                request.packet(Side::Corecache),
            );
        }

        // No binary reply shows an expiry, so a meta command has to.
        let probe = Request::new("", format!("mg {} u t", run.generator.key()));
        let [ours, theirs] = [(&mut our_text, Side::Corecache), (&mut their_text, Side::Memcached)]
            .map(|(client, side)| crate::exchange(client, std::slice::from_ref(&probe), side));
        let outcome = ours[0].matches(&theirs[0], "", &mut run.generator.tokens);
        assert_eq!(outcome, Ok(()), "for {:?}", probe.line);

        if run.generator.one_in(10) {
            let request = run.generator.fatal_binary_request();
            let ours = last_reply(run.ours.connect(), &request);
            assert_eq!(ours, last_reply(run.theirs.connect(), &request), "for {request:?}");
        }
    }
}

/// The reply to each request, if it has one. A request's opaque is its place in the pipeline.
fn exchange(
    client: &mut BinaryClient,
    pipeline: &[BinaryRequest],
    side: Side,
) -> Vec<Option<Packet>> {
    let requests: Vec<_> =
        pipeline.iter().zip(0..).map(|(request, n)| request.packet(side).opaque(n)).collect();
    let mut replies = client.exchange(&requests).into_iter().peekable();
    let matched = requests
        .iter()
        .map(|request| replies.next_if(|reply| reply.opaque == request.opaque))
        .collect();
    assert_eq!(replies.next(), None, "{side:?} sent a reply too many, or out of order");
    matched
}

/// The reply to a request that must end the connection.
fn last_reply(mut client: Client, request: &Packet) -> Packet {
    client.send(request.encode());
    let reply = Packet::read(&mut client);
    client.expect_last("");
    reply
}

fn replies_match(
    ours: &Option<Packet>,
    theirs: &Option<Packet>,
    key: &str,
    tokens: &mut Tokens,
) -> bool {
    let (Some(ours), Some(theirs)) = (ours, theirs) else {
        return ours == theirs;
    };
    let pair = TokenPair { ours: ours.cas, theirs: theirs.cas };
    ours.clone().cas(theirs.cas) == *theirs
        && (pair == TokenPair::same(0) || tokens.learn(key, pair))
}

#[test]
fn only_tokens_may_differ() {
    let reply = Packet::new(0).value("v").cas(7);
    let matches = |ours| replies_match(&ours, &Some(reply.clone()), "k", &mut Tokens::default());
    assert!(matches(Some(reply.clone().cas(9))));
    assert!(!matches(Some(reply.clone().cas(0))));
    assert!(!matches(Some(reply.clone().value("w"))));
    assert!(!matches(None));
}
