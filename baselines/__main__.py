"""`python -m baselines` is the `ehdd` command."""

from baselines.cli import main

if __name__ == "__main__":
    main()
