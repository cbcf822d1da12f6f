import sys

from ctmc_polling.cli import program

if __name__ == "__main__":
    sys.exit(program())
