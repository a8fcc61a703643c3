"""python train.py topology=ring; see --help."""

from dlearn.experiment.cli import main

if __name__ == "__main__":
    main()
