"""Aligning many recordings: whole ones speaker by speaker, and those with timed turns one by one."""

import functools
import itertools
import logging
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from spkadapt.core.errors import UtteranceError
from spkadapt.core.parallel import map_ordered
from spkadapt.core.tally import Tally
from spkadapt.io.data.datadir import DataDir, Utterance
from spkadapt.io.data.turns import Transcribed
from spkadapt.system.align.aligner import Aligner
from spkadapt.system.align.alignments import Alignment
from spkadapt.system.align.interviews import Interview
from spkadapt.system.align.review import fault_of, report
from spkadapt.system.directory.system import System
from spkadapt.system.enrol.profiles import Profile
from spkadapt.system.prepare.channels import Channels
from spkadapt.system.prepare.prepared_speech import warn_of_narrow_band

log = logging.getLogger("spkadapt")


@dataclass(frozen=True)
class CorpusAligner:
    """One job's settings. `profile_of` gives a speaker's profile, if there is one."""

    system: System
    channels: Channels
    profile_of: Callable[[str], Profile | None]
    method: str
    stress: bool
    tally: Tally

    def run(self, texts: Sequence[Transcribed], threads: int) -> Iterator[Alignment]:
        """Recordings that have no text, or that are not a reading of it, are skipped."""
        speakers = DataDir([text.recording for text in texts if not text.turns]).by_speaker()
        tasks = [functools.partial(self._of_speaker, utterances) for utterances in speakers.values()]
        tasks += [functools.partial(self._of_turns, text) for text in texts if text.turns]
        for alignment in itertools.chain.from_iterable(map_ordered(operator.call, tasks, threads)):
            if fault := self._fault(alignment):
                self.tally.skip(alignment.key, fault)
                continue
            report(alignment)
            self.tally.succeed()
            yield alignment

    def _fault(self, alignment: Alignment) -> str:
        return fault_of(alignment, self.system.lang, self.system.settings.enrolment.check_text)

    def _aligner(self, speaker: str, tally: Tally) -> Aligner:
        return Aligner(self.system, self.profile_of(speaker), self.method, tally, self.stress)

    def _of_speaker(self, utterances: list[Utterance]) -> list[Alignment]:
        aligner = self._aligner(utterances[0].speaker, self.tally)
        alignments = list(aligner.run([(u, aligner.tokens(u)) for u in self.channels.mixed(utterances)]))
        warn_of_narrow_band(aligner.narrow_bands)
        return alignments

    def _of_turns(self, text: Transcribed) -> list[Alignment]:
        """Subtitles may be timed for another cut of the recording. One speaker's can do without times."""
        recording = replace(text.recording, speaker=text.speakers[0])
        can_be_read_again = recording.signal or os.path.isfile(recording.audio)
        may_ignore_times = recording.words and len(text.speakers) == 1 and can_be_read_again
        try:
            alignments = [Interview(self.system, self.channels, text, self._aligner).run()]
        except UtteranceError as error:
            if not may_ignore_times:
                self.tally.skip(recording.key, error)
            alignments = []
        if not may_ignore_times or (alignments and not _lacks_much(alignments[0])):
            return alignments
        untimed = self._of_speaker([recording])
        if alignments and _matches(untimed) <= _matches(alignments):
            return alignments
        if untimed and not self._fault(untimed[0]):
            log.warning("%s: the times of its text do not fit the speech, and are ignored", recording.key)
        return untimed


def _matches(alignments: list[Alignment]) -> int:
    return sum(not word.is_doubtful for alignment in alignments for word in alignment.words)


def _lacks_much(alignment: Alignment) -> bool:
    """Whether a fifth of the text has not matched."""
    count = len(alignment.words) + sum(len(part.text.split()) for part in alignment.skipped)
    return 5 * _matches([alignment]) < 4 * count
