#!/usr/bin/env bash
# Shows that the simulation catches bugs. It plants them in a copy of the sources, each behind a
# switch, and fails unless each one makes some seed fail. Arguments name the bugs to try.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
export SIM_SEED=0 SIM_RUNS="${SIM_RUNS:-1000}"
copy="$CARGO_TARGET_DIR/planted"
rm -rf "$copy"
mkdir -p "$copy/tests"
cp -r Cargo.toml Cargo.lock LICENSE src benches "$copy"
cp -r tests/simulation "$copy/tests"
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

plant stamp-before-posting worker/exchange.rs \
    'while let Some((shard, mut parcel))' \
    'ticket.iter().filter(|_| BUG).for_each(|it| self.shared.sequence.stamp(it)); OLD'
plant reply-out-of-turn worker/execute.rs \
    'it.queue.first() == Some(place)' 'OLD || BUG && it.queue.len > 0'
plant copy-outlives-write worker/hot/mod.rs \
    'let is_usable = held.version == self.shared.board.version(place)' \
    'let is_usable = (BUG || held.version == self.shared.board.version(place))'
plant copy-during-write worker/hot/board.rs \
    'finished == version' '(OLD || BUG)'
plant copy-overtakes-pipeline worker/intake.rs \
    '!queue.is_in_order' 'OLD || BUG'
plant lent-value-overwritten store/write.rs \
    'old.meta.marks & mark::PINNED == 0' '(OLD || BUG)'
plant pin-not-returned worker/gather.rs \
    'self.flights.batch_for(lane).pins.push(pin);' 'if !BUG { OLD }'
plant move-drops-input worker/lifecycle.rs \
    'self.store.tally.bump(Counter::ConnectionsMoved);' \
    'OLD let mut connection = connection; if BUG { connection.backlog_at = connection.backlog.len(); }'
plant close-drops-commands worker/connection.rs \
    'self.input_ended && !self.has_command()' 'OLD || BUG && self.input_ended'
plant expiry-a-second-late protocol/time.rs \
    'deadline.0 <= self.secs' 'OLD && !(BUG && deadline.0 == self.secs)'
plant senders-clock-ignored worker/execute.rs \
    'self.store.set_clock(parcel.content.clock);' 'if !BUG { OLD }'
plant reply-wakes-nobody worker/exchange.rs \
    'self.to_wake.push(origin);' 'if !BUG { OLD }'
plant donor-not-woken worker/execute.rs \
    'self.call_on(donor, space);' 'if !BUG { OLD }'
plant copy-outlives-invalidation worker/admin.rs \
    '&Task::Invalidate(it), space == 0' 'OLD && !BUG'
plant purge-forgets-young-records store/invalidations.rs \
    'self.first_live_serial.max(records.young.serial)' 'if BUG { self.first_live_serial } else { OLD }'
plant dead-item-evades-purge store/room.rs \
    'self.invalidations.is_purging() && !holds_chunks' 'OLD && !BUG'
plant incr-drops-tags store/ops.rs \
    'old.map(|old| self.copy_tags(&old))' 'OLD.filter(|_| !BUG)'
plant copy-answers-a-tenant worker/intake.rs \
    '} else if shard != self.core && space == 0 {' \
    '} else if shard != self.core && (space == 0 || BUG) {
        let place = self.shared.board.place_of(hash);'
plant tenant-flushes-all worker/tasks.rs \
    'reach.spaces(is_admin).for_each(|(store, _)| store.flush(at));' \
    'let is_admin = is_admin || BUG; OLD'
plant lane-not-returned worker/turns.rs \
    'self.turns.newcomer_lane.take_if(|holder| *holder == id);' 'if !BUG { OLD }'
plant turn-not-announced worker/turns.rs \
    'self.note_change(id);' 'if !BUG { OLD }'

cargo test --quiet --test simulation --no-run
simulate() { BUG="$1" cargo test --quiet --test simulation promises 2>&1; }
SIM_RUNS=20 simulate none >/dev/null || { echo "it fails with no bug switched on" >&2; exit 1; }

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
