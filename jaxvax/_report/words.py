"""The study's own words for its classes, controls and parameters."""

import dataclasses
import functools
import re

from .._files.study import Study
from .._model.expression import NAME
from .choices import NOTHING


@dataclasses.dataclass(frozen=True)
class Words:
    """Names as a reader should see them."""

    study: Study

    def name(self, name: str) -> str:
        """Its label, or else the name as the study writes it."""
        return self.study.labels.get(name) or self.formula(name)

    def formula(self, text: str) -> str:
        """With the groups of each name in brackets: I[north], and not I_north."""
        return re.sub(NAME, lambda match: self._indexed(match[0]), text)

    def choice(self, label: str) -> str:
        """The heading of a choice."""
        return f"No {self.measure}" if label == NOTHING else label

    @functools.cached_property
    def measure(self) -> str:
        """What the controls are. With no label, one that acts on the infected is a treatment."""
        network, labels = self.study.model._network, self.study.labels
        words = []
        for control in network.controls:
            change = network.stoichiometry[network.reactions_with(control)][:, network.is_infected]
            kind = (
                "treatment" if (change < 0).any() else "control" if change.any() else "vaccination"
            )
            words.append(labels.get(control, kind).partition(" (")[0])
        words = list(dict.fromkeys(words))
        return " or ".join(words or ["vaccination"]) if len(words) < 3 else "control"

    def _indexed(self, name: str) -> str:
        if name not in self.study.model._network.places:
            return name
        known, labels = self._group_labels, []
        while label := next((each for each in known if name.endswith(f"_{each}")), None):
            name, labels = name.removesuffix(f"_{label}"), [label, *labels]
        return f"{name}[{', '.join(labels)}]" if labels else name

    @functools.cached_property
    def _group_labels(self) -> list[str]:
        labels = {str(label) for _, own in self.study.model._groups.sets for label in own}
        return sorted(labels, key=lambda label: (-len(label), label))
