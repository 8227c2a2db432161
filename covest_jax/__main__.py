import sys

from covest_jax.cli.main import main

sys.exit(main())
