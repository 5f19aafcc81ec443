#!/usr/bin/env bash
# Runs the .slt files of the datafusion-sqllogictest crate with and without our planner, and lists the
# statements whose rows differ. Arguments go to `cargo test`: --release, say.
set -euo pipefail
cd "$(dirname "$0")/.."

version=$(cargo pkgid datafusion | sed 's/.*[@#]//')
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
# This downloads the crate and builds nothing. The scripts write beside themselves, so a copy is run.
(cd "$copy" && cargo info --quiet "datafusion-sqllogictest@$version" >/dev/null)
crates=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"datafusion-sqllogictest-$version")
cp -r "${crates[0]}" "$copy/crate"

NDV_UPSTREAM_SLT="$copy/crate" cargo test --locked --test integration "$@" -- --ignored --nocapture upstream_slt
