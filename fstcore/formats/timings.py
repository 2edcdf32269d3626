"""Timed words as NIST's CTM, and timed lines as SubRip's SRT."""

from collections.abc import Iterator, Sequence
from itertools import islice

#: A word, the frames start:end, and a confidence.
TimedWord = tuple[str, int, int, float]


def ctm_lines(name: str, words: Sequence[TimedWord], frame_seconds: float) -> Iterator[str]:
    """Yield the name, the channel, the start, the duration, the word and its confidence."""
    name = "_".join(name.split())
    for word, start, end, confidence in words:
        times = f"{start * frame_seconds:.3f} {(end - start) * frame_seconds:.3f}"
        yield f"{name} 1 {times} {word} {confidence:.3f}\n"


def line_spans(lines: Sequence[str], words: Sequence[TimedWord]) -> Iterator[tuple[int, int, int]]:
    """Yield the index, the first frame and the end of each line that has words. It may have no frames."""
    rest = iter(words)
    for index, line in enumerate(lines):
        if own := list(islice(rest, len(line.split()))):
            spoken = [word for word in own if word[2] > word[1]] or own
            yield index, spoken[0][1], spoken[-1][2]


def srt_cues(lines: Sequence[str], words: Sequence[TimedWord], frame_seconds: float) -> Iterator[str]:
    """Yield a cue for each line that has words."""
    for number, (index, start, end) in enumerate(line_spans(lines, words), 1):
        times = " --> ".join(_clock(frame * frame_seconds) for frame in (start, end))
        yield f"{number}\n{times}\n{' '.join(lines[index].split())}\n\n"


def _clock(time: float) -> str:
    seconds, milliseconds = divmod(round(1000 * time), 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02},{milliseconds:03}"
