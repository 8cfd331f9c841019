"""Train agents and score them against the proven optimum: the same as `tandem-gym train`."""

import sys

from tandem_gym.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
