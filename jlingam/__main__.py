"""``python -m jlingam``."""

import sys

from jlingam.cli import main

sys.exit(main())
