"""The histogram, the SNR, the advice that follows from them, and the search for gain and offset."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from acqlive_analysis import AnalysisError
from acqlive_analysis.exposure.advice import Concern, level_advice, nyquist_um, sampling_advice
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_analysis.exposure.level_search import Trial, next_setting
from acqlive_analysis.exposure.snr import shows_structure, snr
from acqlive_analysis.quality.plain import percent
from acqlive_analysis.stack import Stack


def two_levels(solvent=600, particles=3000, share=0.5, noise=120, top=4095, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(np.where(rng.random((300, 300)) < share, particles, solvent), noise).clip(0, top).astype(np.uint16)
    )


def texts(frame, bits=12, ratio=None):
    return [advice.text for advice in level_advice(Histogram.of(frame, bits), ratio)]


@given(arrays(np.uint16, (7, 9), elements=st.integers(0, 1023)), st.integers(8, 16))
def test_every_pixel_is_counted_once(frame, bits):
    histogram = Histogram.of(frame, bits)
    edges, counts = histogram.binned()
    assert counts.sum() == frame.size
    assert edges[0] == 0
    assert edges[-1] == 2**bits
    assert histogram.at_floor == pytest.approx(np.mean(frame == 0))
    assert histogram.saturated == pytest.approx(np.mean(frame >= histogram.ceiling))
    assert histogram.level(0.5) == np.sort(frame.ravel())[31]
    assert histogram.mean == pytest.approx(frame.mean())
    assert 0 <= histogram.range_used <= 1
    assert level_advice(histogram)
    peaks = histogram.peaks()
    assert peaks is None or frame.min() <= peaks.solvent + 4 < peaks.particles + 4 <= frame.max() + 8


def test_a_noisy_image_is_told_to_get_more_light_and_not_more_gain():
    faint = two_levels(200, 500, noise=40)
    assert "Raise the gain" in texts(faint, ratio=20)[0]
    (advice,) = texts(faint, ratio=0.5)
    assert "collect more light" in advice
    assert "raise the gain" not in advice.lower()


def test_one_saturated_pixel_in_four_million_shows():
    frame = np.full((2048, 2048), 900, np.uint16)
    frame[1001, 77] = 4095
    assert percent(Histogram.of(frame, 12).saturated) == "< 0.001 %"


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
def test_the_two_peaks_and_the_contrast(share):
    histogram = Histogram.of(two_levels(share=share), 12)
    peaks = histogram.peaks()
    assert (peaks.solvent, peaks.particles) == pytest.approx((600, 3000), abs=40)
    assert peaks.contrast == pytest.approx(4, rel=0.08)
    assert histogram.peaks(dark=True).contrast == pytest.approx(-0.8, rel=0.03)


def test_noise_alone_has_no_particle_peak():
    assert Histogram.of(two_levels(share=0), 12).peaks() is None


def test_twelve_bits_in_sixteen_are_found_out_by_their_clipping():
    frame = two_levels(particles=4000)
    assert Histogram.of(frame, 16).saturated == np.mean(frame == 4095) > 0.05
    assert any("Set the bit depth to 12" in text for text in texts(frame, 16))
    assert Histogram.of(frame << 4, 16).saturated == np.mean(frame == 4095)  # in the upper bits
    assert Histogram.of(two_levels(), 16).saturated == 0
    assert "Set the bit depth to 12 or more" in texts(frame, 8)[0]


@pytest.mark.parametrize("bits", [12, 14, 16])
@pytest.mark.parametrize("ceiling", [4095, 4000, 3500])
@given(st.integers(0, 1000), st.integers(2500, 4200))
def test_a_frame_and_a_stack_agree_on_where_the_detector_clips(bits, ceiling, seed, particles):
    frame = two_levels(particles=particles, top=ceiling, seed=seed)
    histogram = Histogram.of(frame, bits)
    stack = Stack.from_array(frame.reshape(3, 100, 300), 0.2, bit_depth=bits)
    assert min(stack.saturation, histogram.top) == histogram.ceiling
    if np.mean(frame == ceiling) > 0.01:
        assert stack.saturation == ceiling
    if frame.max() < ceiling:
        assert stack.saturation == np.inf


def test_a_pixel_type_without_a_range_is_refused():
    with pytest.raises(AnalysisError, match="8 or 16 bits"):
        Histogram.of(np.zeros((4, 4), np.float32), 32)


def test_advice_names_the_fault_and_the_knob():
    good = two_levels(500, 3500)
    assert texts(good, ratio=5) == ["Gain and offset are well set."]
    saturated = good.copy()
    saturated.ravel()[: round(0.021 * good.size)] = 4095
    assert texts(saturated) == ["2.1 % of the pixels are saturated. Lower the gain."]
    assert texts(two_levels(100, 3500))[0].endswith("are clipped at 0. Raise the offset.")
    assert texts(two_levels(500, 1500))[0].endswith("of the range is used. Raise the gain.")
    assert texts(two_levels(2000, 3500))[0].endswith("of the range is used. Lower the offset.")
    assert "collect more light" in texts(good, ratio=0.6)[0]


@pytest.mark.parametrize("true", [0.5, 3, 30])
def test_the_snr_of_two_frames_is_the_ratio_of_the_standard_deviations(true):
    rng = np.random.default_rng(0)
    signal = rng.normal(30_000, 50 * true, (400, 400))
    first, second = (rng.normal(signal, 50).astype(np.uint16) for _ in range(2))
    assert snr(first, second) == pytest.approx(true, rel=0.02)
    assert snr(first, np.zeros_like(first)) == 0
    assert snr(first, first) == np.inf


def test_noise_shows_no_structure_even_if_it_is_smeared_along_the_lines():
    noise = np.random.default_rng(0).normal(size=(200, 203))
    smeared = noise[:, 3:] + noise[:, 2:-1] + noise[:, 1:-2]
    assert not shows_structure(smeared)
    assert shows_structure(smeared + np.sin(np.arange(200) / 5)[:, None])


def test_sampling_is_judged_against_the_paper_and_nyquist():
    assert nyquist_um(1.4) == pytest.approx((0.113, 0.282), abs=0.001)  # the paper: 100-150 and 250-300 nm
    pixels, planes = sampling_advice(2, 0.16, 0.2, 1.4)
    assert pixels.concern == Concern.NONE
    assert planes.concern == Concern.NONE
    assert "12.5 pixels per diameter" in pixels.text
    assert "meets the Nyquist limit" in planes.text
    coarse, fine = sampling_advice(2, 0.5, 0.05)
    assert coarse.concern == Concern.SERIOUS
    assert fine.concern == Concern.MILD
    assert "Zoom in" in coarse.text
    assert "far above the Nyquist limit" in coarse.text
    assert "pitch is unknown" in sampling_advice(2, None, 0.2)[0].text


DETECTORS = {
    "photomultiplier": ((0, 1250), lambda volts: (volts / 700) ** 7, (-100, 100), 0.003),
    "EM camera": ((1, 1000), lambda gain: gain / 150, (0, 1000), 0.0002),
    "decibels": ((0, 48), lambda decibels: 10 ** ((decibels - 20) / 20), (-2, 2), 0.1),
    "inverted offset": ((400, 900), lambda volts: (volts / 650) ** 6, (-50, 50), -0.004),
}


@pytest.mark.parametrize("name", DETECTORS)
@given(st.floats(0, 1), st.floats(0, 1))
def test_the_search_learns_knobs_that_are_not_the_simulators(name, gain_share, offset_share):
    gains, amplification, offsets, per_offset = DETECTORS[name]
    light = two_levels(500, 2600, noise=130)[:100] / 4095
    setting, trials = (np.interp(gain_share, (0, 1), gains), np.interp(offset_share, (0, 1), offsets)), []
    while len(trials) < 10 and not (trials and trials[-1].safely_good):
        level = amplification(setting[0]) * light + per_offset * setting[1]
        trials.append(Trial(*setting, Histogram.of(np.rint(4095 * level.clip(0, 1)).astype(np.uint16), 12)))
        setting = next_setting(trials, gains, offsets)
        assert gains[0] <= setting[0] <= gains[1]
        assert offsets[0] <= setting[1] <= offsets[1]
    assert trials[-1].good
