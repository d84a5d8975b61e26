"""Short fits on a small part of the stack, which choose between the guesses that a whole analysis hangs on."""

from dataclasses import replace

import numpy as np

from acqlive_analysis.detection.detecting import Guess, detect, first_guess, rival_guesses
from acqlive_analysis.detection.survey import most_detailed_box, part_size
from acqlive_analysis.refinement.joint.fit import NOTHING_LEFT, Trial, try_fit
from acqlive_analysis.refinement.refining import start_from
from acqlive_analysis.settings import LocateSettings
from acqlive_analysis.stack import Stack

CLEARLY_BETTER = 0.02  # of the score: two short fits that find the same spheres differ by less


class Trials:
    """Each guess is tried once. `for_detection` is the same stack, as the detectors are to see it."""

    def __init__(self, stack: Stack, for_detection: Stack, settings: LocateSettings) -> None:
        self._settings = settings
        self._stack = stack
        self._for_detection = for_detection
        self._box: tuple[slice, ...] | None = None
        self._tried: dict[tuple[str, float], Trial | None] = {}

    @property
    def box(self) -> tuple[slice, ...]:
        """The part that is fitted."""
        if self._box is None:
            self._box = most_detailed_box(self._for_detection, part_size(np.divide(self._settings.diameters, 2)))
        return self._box

    def of(self, guess: Guess) -> Trial | None:
        """None if the guess finds no sphere there."""
        key = (guess.detector, guess.hollow)
        if key not in self._tried:
            part = self._stack.cut(self.box)
            candidates = detect(self._for_detection.cut(self.box), self._settings, guess)
            found = len(candidates.radii) > 0
            self._tried[key] = try_fit(part, start_from(candidates, part, self._settings)) if found else None
        return self._tried[key]

    def best(self, guess: Guess) -> Guess:
        """This guess, unless a rival does clearly better."""
        for rival in rival_guesses(guess, self._settings):
            if (trial := self.of(guess)) and trial.unexplained < NOTHING_LEFT:
                break
            if _score(self.of(rival)) < _score(trial) - CLEARLY_BETTER:
                guess = rival
        return guess

    def other_polarity_wins(self, guess: Guess) -> bool:
        """Whether dark spheres explain the part far better than these bright ones, or the reverse."""
        settings = replace(self._settings, dark=not self._settings.dark, ssf=None, hollow=None)
        stack, for_detection = (replace(each, sign=-each.sign) for each in (self._stack, self._for_detection))
        reversed_trials = Trials(stack, for_detection, settings)
        reversed_trials._box = self.box
        theirs = reversed_trials.of(reversed_trials.best(first_guess(for_detection.cut(self.box), settings)))
        ours = self.of(guess)
        left_by_ours = ours.unexplained if ours else 1.0
        return bool(theirs and theirs.score < _score(ours) - CLEARLY_BETTER and theirs.unexplained < left_by_ours / 3)


def _score(trial: Trial | None) -> float:
    return trial.score if trial else np.inf
