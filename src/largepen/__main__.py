"""``python -m largepen``."""

from largepen.cli import main

raise SystemExit(main())
