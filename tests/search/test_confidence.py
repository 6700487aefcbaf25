"""The calibration of confidences."""

from spkadapt.search.confidence import calibrated


def test_calibration_keeps_the_order_and_doubts_words_among_doubtful_ones():
    rising = calibrated([0.0, 0.3, 0.7, 0.9, 1.0])
    assert rising == sorted(set(rising)) and rising[0] > 0 and rising[-1] < 1
    assert calibrated([0.5, 0.9, 0.5])[1] < calibrated([1.0, 0.9, 1.0])[1] < 0.9
    assert calibrated([]) == []
