#!/usr/bin/env bash
# Builds the last release from the history, and upgrades a fleet of it node by node.
set -euo pipefail
cd "$(dirname "$0")/.."

release=a104557
if ! git cat-file -e "$release^{commit}" 2>/dev/null; then
    echo "check-upgrade: SKIPPED, since this clone lacks the commit $release" >&2
    exit 0
fi
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
old=$target/last-release/$release
if [[ ! -x $old/corecache-last ]]; then
    rm -rf "$old"
    mkdir -p "$old"
    git archive "$release" | tar -x -C "$old"
    # Under another name it can share the dependencies of this build, and replaces none of its programs.
    mv "$old/src/bin/corecache.rs" "$old/src/bin/corecache-last.rs"
    sed -i -e '/^default-run/d' -e '/^\[\[bin\]\]/,/^$/d' "$old/Cargo.toml"
    cargo build --locked --manifest-path "$old/Cargo.toml" --target-dir "$target" --bin corecache-last \
        --config profile.dev.package.corecache.opt-level=0
    mv "$target/debug/corecache-last" "$old"
fi
LAST_RELEASE=$old/corecache-last cargo test --locked --test server from_the_last_release -- --ignored
