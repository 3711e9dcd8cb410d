"""``python -m mne_ap``."""

from .cli import main

raise SystemExit(main())
