#!/usr/bin/env bash
# Shows that the simulations catch bugs. It plants them in a copy of the sources, each behind a
# switch, and fails unless each one makes some seed fail. Arguments name the bugs to try.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
export SIM_SEED=0 SIM_RUNS="${SIM_RUNS:-1000}"
copy="$CARGO_TARGET_DIR/planted"
rm -rf "$copy"
mkdir -p "$copy/tests"
cp -r Cargo.toml Cargo.lock LICENSE src benches docs "$copy"
cp -r tests/simulation tests/fixtures "$copy/tests"
cd "$copy"
# Under another version and without programs, it shares only dependencies with the real build.
sed -i -e '0,/^version = .*/s//version = "0.0.0"/' -e '/^default-run/d' \
    -e '/^\[\[\(bin\|example\)\]\]/,/^$/d' Cargo.toml
rm -r src/bin
cat >>src/lib.rs <<'RUST'
fn planted(name: &str) -> bool {
    static BUG: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::env::var("BUG").unwrap_or_default());
    *BUG == name
}
RUST

bugs=()
# plant NAME FILE OLD NEW. In NEW, BUG is the switch and OLD is the text it replaces.
plant() {
    local source new="${4//BUG/"crate::planted(\"$1\")"}"
    source=$(<"src/$2")
    if [[ $source != *"$3"* ]]; then
        echo "$1: src/$2 no longer has: $3" >&2
        exit 1
    fi
    printf '%s\n' "${source/"$3"/"${new//OLD/"$3"}"}" >"src/$2"
    bugs+=("$1")
}

courier=worker/dispatch/courier.rs
plant stamp-before-posting $courier \
    'for (shard, mut parcel) in batches {' 'if BUG { shared.hub.stamp(&ticket); } OLD'
plant release-ignores-calls $courier \
    'let is_called = turn.release();' 'let is_called = turn.release() && !BUG;'
plant lone-batch-overtakes-mail $courier \
    'turn.line_up(pause, Shard::accept);' \
    'lone.take_if(|_| BUG).into_iter().for_each(|it| turn.shard().accept(it)); OLD'
plant guest-hides-earlier-expiry shard/spaces.rs \
    'is_due_sooner: due_at < before' 'OLD && !BUG'
plant guest-does-not-wake-owner $courier \
    'self.to_wake.push(number);' 'if !BUG { OLD }'
plant reply-wakes-nobody $courier \
    'self.to_wake.push(origin);' 'if !BUG { OLD }'
plant donor-not-woken $courier \
    'self.to_wake.push(shard);' 'if !BUG { OLD }'
plant reply-out-of-turn worker/dispatch/flights.rs \
    'queue.last.link + 1 != links' 'OLD && !BUG'
plant lent-value-freed store/items.rs \
    'item.meta.marks & mark::PINNED == 0' '(OLD || BUG)'
plant pin-not-returned worker/dispatch/flights.rs \
    'self.batch_for(lane).pins.push(pin);' 'if !BUG { OLD }'
plant broken-upload-keeps-its-place worker/intake.rs \
    'flights.end_loan(lane, place.pin);' 'if !BUG { OLD }'
plant move-drops-input worker/clients.rs \
    'self.meters.bump(Counter::ConnectionsMoved);' \
    'OLD let mut connection = connection; if BUG { connection.backlog = Default::default(); }'
plant close-drops-commands worker/connections/connection.rs \
    'self.input_ended && !self.has_command()' 'OLD || BUG && self.input_ended'
plant expiry-a-second-late protocol/time.rs \
    'deadline.0 <= self.secs' 'OLD && !(BUG && deadline.0 == self.secs)'
plant senders-clock-ignored shard/space.rs \
    'self.store.items.set_clock(batch.clock);' 'if !BUG { OLD }'
plant purge-forgets-young-records store/validity.rs \
    'self.first_live_serial.max(latest_serial)' 'if BUG { self.first_live_serial } else { OLD }'
plant dead-item-evades-purge store/reclaim.rs \
    'items.validity.invalidations().is_purging() && !holds_chunks' 'OLD && !BUG'
plant incr-drops-tags store/ops.rs \
    'old.map(|old| items.copy_tags(&old))' 'OLD.filter(|_| !BUG)'
plant tenant-flushes-all worker/commands/admin.rs \
    'if client.is_admin() { all }' 'if client.is_admin() || BUG { all }'
plant pass-not-returned worker/buffers/rooms.rs \
    'account.is_passed.store(false, Relaxed);' 'if !BUG { OLD }'
plant old-record-taken-for-new store/ascent.rs \
    'items.stub(item).place == place' '(OLD || BUG)'
plant checksum-unchecked flash/record.rs \
    'checksum(salt, at, front) == tag' 'OLD || BUG'
plant read-overtakes-write flash/log.rs \
    '(at as usize) < block.as_bytes().len()' 'OLD && !BUG'
plant prepended-bytes-come-last store/write.rs \
    'self.front.len() as u32' 'if BUG { 0 } else { OLD }'
copies=client/near/copies.rs
plant near-fill-survives-change $copies \
    'fetches.remove(key);' 'if !BUG { OLD }'
plant near-fill-of-another-lands $copies \
    'Arc::ptr_eq(listed, fetch)' 'OLD || BUG'
plant near-joins-void-fetch $copies \
    'fetches.get(key).filter(|it| it.origin.stands(at)' 'OLD || BUG'
plant near-outlives-ttl $copies \
    'secs.saturating_sub(1)' 'OLD + u64::from(BUG)'
plant near-outlives-pool $copies \
    'plan_version == self.plan_version' '(OLD || BUG)'
plant near-outlives-silence client/near/hearing.rs \
    'nanos(now) < self.until_nanos.load(SeqCst)' '(OLD || BUG && self.until_nanos.load(SeqCst) > 0)'
plant near-outlives-connection client/near/hearing.rs \
    'self.until_nanos.load(SeqCst) <= nanos(now)' 'OLD && !BUG'
plant near-ignores-reset client/near/change.rs \
    '_ => hearing.void(),' '(b"reset", ..) if BUG => {} OLD'
plant near-ignores-longer-prefix client/near/change.rs \
    'differs(it) == Some(true)' 'differs(it).unwrap_or(BUG)'
follower=region/follower.rs
plant region-earlier-write-wins shard/feed/versions.rs \
    'Ordering::Less if own.is_some() => Verdict::Earlier' 'Ordering::Less if BUG => Verdict::Later, OLD'
plant region-floor-ignored shard/feed/versions.rs \
    'version > self.floor' 'OLD || BUG'
plant region-write-outlives-flush shard/feed/versions.rs \
    'version <= *at' 'OLD && !BUG'
plant region-flush-hits-home shard/feed/arrivals.rs \
    'flush.within(Mode::Deletes)' 'if BUG { flush } else { OLD }'
plant region-token-leaves-clock worker/shared/regions.rs \
    'it.clock <= most' 'OLD && !BUG'
plant region-token-too-early worker/shared/regions.rs \
    'self.rounds.load(SeqCst) + 1' 'OLD - u64::from(BUG)'
plant region-gap-ignored $follower \
    'previous.is_none() && sequence > 1' 'OLD && !BUG'
plant region-replay-taken $follower \
    'it.sequence >= sequence' 'OLD && !BUG'
plant region-death-ignored $follower \
    'if sequence == 1 {' 'if BUG { self.place.origins.retain(|_, it| it.node != node); } OLD'
plant region-early-values-kept region/reader.rs \
    'if is_early {' 'let is_early = is_early && !BUG; OLD'
plant region-overflow-unsaid region/outbox.rs \
    '!it.has_gaps' '(OLD || BUG)'
plant region-stranger-keeps-copy region/ownership.rs \
    'self.ring.as_ref()' 'OLD.filter(|_| !BUG)'
plant region-lag-ignored shard/feed/journal.rs \
    'millis >= self.shared.fresh_until_millis.load(SeqCst)' 'OLD && !BUG'

simulate() {
    if [[ $1 == near-* ]]; then
        BUG="$1" cargo test --quiet --lib near::tests::every_read 2>&1
    elif [[ $1 == region-* ]]; then
        BUG="$1" cargo test --quiet --lib regions_converge 2>&1
    else
        BUG="$1" cargo test --quiet --test simulation promises 2>&1
    fi
}
for none in none near-none region-none; do
    if ! output=$(SIM_RUNS=20 simulate $none); then
        printf '%s\nit fails with no bug switched on\n' "$output" >&2
        exit 1
    fi
done

missed=0
for bug in "${@:-${bugs[@]}}"; do
    output=$(simulate "$bug") || true
    if [[ $output =~ seed\ ([0-9]+)\ failed ]]; then
        message=$(sed -n '/panicked at/{n;p;q}' <<<"$output")
        printf '%-28s %4d seeds  %.70s\n' "$bug" $((BASH_REMATCH[1] + 1)) "$message"
    else
        printf '%-28s not caught in %d seeds\n' "$bug" "$SIM_RUNS"
        missed=1
    fi
done
exit "$missed"
