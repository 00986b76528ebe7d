"""`python -m longdr`."""

from longdr.cli import main

if __name__ == "__main__":
    main()
