"""`python -m fedstan` is the `fedstan` command."""

from fedstan.cli import main

if __name__ == "__main__":
    main()
