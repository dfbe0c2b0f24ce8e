"""The measured rate of false alerts against the setting, on streams without a change.

python -m benchmarks.detection.calibration [--rates 0.01 0.001] [--seeds 1]
"""

import argparse

from benchmarks.detection.streams import NOISES, our_alerts, quiet
from benchmarks.report import print_head, print_row

BINS = 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.01, 0.001])
    parser.add_argument("--seeds", type=int, default=1, help=f"streams of {BINS:,} bins for each kind of noise")
    options = parser.parse_args()
    print_head("Setting", *NOISES, "Bins", "Measured over setting")
    for rate in options.rates:
        streams = ([quiet(noise, BINS, seed) for seed in range(options.seeds)] for noise in NOISES)
        false = [sum(len(our_alerts(stream, None, false_alert_rate=rate)) for stream in alike) for alike in streams]
        bins = BINS * options.seeds * len(NOISES)
        print_row(rate, *false, f"{bins:,}", f"{sum(false) / bins / rate:.2f}")


if __name__ == "__main__":
    main()
