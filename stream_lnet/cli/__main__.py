"""``python -m stream_lnet.cli`` is ``stream-lnet``."""

from stream_lnet.cli.app import main

if __name__ == "__main__":
    main()
