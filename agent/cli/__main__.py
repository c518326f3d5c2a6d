"""`python -m tailwatch.agent.cli` is `tailwatch`."""

import sys

from .main import main

sys.exit(main())
