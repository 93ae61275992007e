"""Examples 1 to 4 of Gao, Zhang, Zhao and Shen. The paper omits its workloads, so each states its own."""

from collections.abc import Iterator

from edged.lab.papers import PaperOptions
from edged.lab.papers.markov import examples
from edged.lab.replay.findings import Finding


def run(options: PaperOptions) -> Iterator[Finding]:
    yield examples.example_1(options)
    yield examples.example_2(options)
    yield examples.example_3(options)
    yield examples.example_4(options)
