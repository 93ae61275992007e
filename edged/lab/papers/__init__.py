"""The papers' experiments. Each module named in `PAPERS` defines `run(options) -> Iterator[Finding]`."""

import importlib
from collections.abc import Iterator
from dataclasses import dataclass

from edged.lab.replay.findings import Finding
from edged.lab.replay.trace import Trace

PAPERS = {
    "overhearing": "Edge caching with overhearing (Quan, Eryilmaz and Shroff, 2024)",
    "freshness": "Fresh caching and load splitting (Abolhassani, Tadrous and Eryilmaz, 2023)",
    "hybrid": "Hybrid proactive and reactive caching (Qi, Han and Yang, 2019)",
    "markov": "Dynamic probabilistic caching (Gao, Zhang, Zhao and Shen)",
}


@dataclass(frozen=True)
class PaperOptions:
    seed: int = 0
    quick: bool = False
    """A scaled-down run of a few seconds."""
    trace: Trace | None = None
    """Real traffic, for the experiments that a paper ran on its own logs."""


def rerun(paper: str, options: PaperOptions) -> Iterator[Finding]:
    findings: Iterator[Finding] = importlib.import_module(f"{__name__}.{paper}").run(options)
    return findings
