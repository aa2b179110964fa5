"""``python -m tdopt``."""

from tdopt.cli import main

if __name__ == "__main__":
    main()
