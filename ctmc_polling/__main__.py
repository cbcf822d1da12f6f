import sys

from ctmc_polling.cli import main

sys.exit(main())
