import sys

from fnl_mpi.cli.main import main

sys.exit(main())
