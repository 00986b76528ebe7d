"""Set longdr's risks beside its peers': python -m tests.benchmarks.compare_strategies --help

pygformula fits the same models as `gformula`, and follows one path from each subject, so the two
differ by its Monte Carlo error. pySEQTarget has static strategies only. Its weights for a change of
treatment rest on the same models as those of `ipcw` here, but it is another estimator: it weights a
smooth hazard model and standardises that over baseline, where `ipcw` takes each period's weighted
hazard. Its weights for dropout are also each period's own, not their running product.
"""

import argparse
import warnings

import longdr
from tests.benchmarks import peers, strategy_cases

RULES = strategy_cases.STATIC | {"while high": longdr.Strategy(treat="lab > 0", withhold=True)}
HISTORY = f"(lab + {strategy_cases.FIXED})"
# peer -> the method nearest to it, and its exposure model, which leaves period 0 to itself
MATCHED = {
    "pygformula": ("gformula", f"(period == 0) * {HISTORY} + lag(art)"),
    "pyseqtarget": ("ipcw", f"(period == 0) * {HISTORY} + lag(art) * {HISTORY}"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    peers.add_directories(parser)
    directories = vars(parser.parse_args())
    warnings.simplefilter("ignore", longdr.LongdrWarning)
    print("| peer | strategy | its risk | longdr | method | difference | in standard errors |")
    print("|---|---|---|---|---|---|---|")
    for peer, (method, exposure_model) in MATCHED.items():
        found = peers.strategies(peer, directories[peer], RULES)
        if "risks" not in found:
            print(f"| {peer} | {found['note']} | | | | | |")
            continue
        ours = strategy_cases.analyse(
            *strategy_cases.tables(5000, 24),
            strategies={name: RULES.get(name, longdr.Strategy()) for name in found["risks"]},
            exposure_model=exposure_model,
            methods=[method],
            draws=50 if method == "gformula" else None,
        )
        for name, risk, se in ours.risks.select("arm", "risk", "se").rows():
            theirs = found["risks"][name]
            figures = f"{theirs:.4f} | {risk:.4f} | {method} | {risk - theirs:+.4f}"
            print(f"| {peer} | {name} | {figures} | {(risk - theirs) / se:+.2f} |", flush=True)


if __name__ == "__main__":
    main()
