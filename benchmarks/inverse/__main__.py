"""Score solves with no parameter given, beside other libraries that are tuned on the truth."""

from statistics import fmean

import mfoe
from benchmarks.common import parser, saved_results, write_results
from benchmarks.inverse import cases, peers

IMAGES = 2  # for each problem


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=cases.NAMES, help="keep the other results")
    arguments.add_argument("--keep-peers", action="store_true", help="take their saved scores")
    options = arguments.parse_args()
    options.only = options.only or cases.NAMES
    results = saved_results("inverse", options)
    for name in options.only:
        images = cases.images(options.data, name, IMAGES)
        drawn = [cases.measure(options.data, name, x, seed) for seed, x in enumerate(images)]
        row = results.setdefault(name, {})
        row["mfoe"] = fmean(case.score(mfoe.solve(case.y, case.op)) for case in drawn)
        if not options.keep_peers:
            for label, peer in peers.peers_for(drawn[0], options.data).items():
                row[label] = fmean(peers.summary(peer(case))["psnr"] for case in drawn)
        write_results("inverse", results, options)


if __name__ == "__main__":
    main()
