"""Print every speed and memory ratio, from one run: `make benchmark`."""

import environments
import training


def main() -> None:
    print(f"{'what':<66}{'measured':>10}  target")
    for section in (environments.measure, training.measure):
        for what, value, target in section():
            print(f"{what:<66}{value:>10.3g}  {target}", flush=True)


if __name__ == "__main__":
    main()
