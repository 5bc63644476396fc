"""``python -m jaxdoa``."""

from jaxdoa.cli import main

raise SystemExit(main())
