"""The `qoslab` command, and `python -m qoslab`."""

from qoslab._siblings import claim_siblings


def main() -> None:
    claim_siblings()
    from qoslab import cli

    cli.main()


if __name__ == "__main__":
    main()
