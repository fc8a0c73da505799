"""Print every speed and memory figure, from one run: `make benchmark`, or `python benchmarks/run.py truths`."""

import sys

import environments
import training
import truths

SECTIONS = {"environments": environments, "training": training, "truths": truths}


def main() -> None:
    print(f"{'what':<66}{'measured':>10}  target")
    for name in sys.argv[1:] or SECTIONS:
        for what, value, target in SECTIONS[name].measure():
            print(f"{what:<66}{value:>10.3g}  {target}", flush=True)


if __name__ == "__main__":
    main()
