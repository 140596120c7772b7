import sys

from gpgraph.cli import main

sys.exit(main())
