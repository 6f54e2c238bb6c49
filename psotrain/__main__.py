"""`python -m psotrain`."""

from psotrain._cli import main

if __name__ == "__main__":
    main()
