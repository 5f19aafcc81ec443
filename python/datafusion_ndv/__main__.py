"""The `ndv` command that the package installs."""

import signal
import sys

from . import _native


def main() -> None:
    # Python's handler would only note a Ctrl-C, to act on once the command had ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(0 if _native.run_command(["ndv", *sys.argv[1:]]) else 1)


if __name__ == "__main__":
    main()
