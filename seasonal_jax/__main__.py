"""`python -m seasonal_jax`."""

from .cli.app import main

if __name__ == "__main__":
    main()
