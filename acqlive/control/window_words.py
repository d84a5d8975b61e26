"""A message's advice as the window's user can follow it: buttons and fields in place of commands and flags."""

import re

# In order: a later one may count on an earlier.
_REWORDINGS = {
    r" \(in Python,(?:[^()]|\([^()]*\))*\)": "",
    r"Give it in µm with --voxel .*?(?=\.(?:\s|$))": "Give it in µm, under Voxel",
    r"Choose another --out": "Choose another folder",
    r", or pass --overwrite": "",
    r"Choose one with --format": "Choose one",
    r" with --(?:channel|series|step|na)\b": "",
    r"Leave out --add": "Press “Measure” first",
    r"--config, --shallow, --deep and --step to scan one": "mark both ends, and scan one",
    r"--axes (\S+) for": r"the axes “\1” for",
    r"`acqlive resume`": "“Resume”, under Results,",
    r"`acqlive export` makes other formats\. `locate` also writes[^\n]*?\.csv\.": "“Export” makes other formats.",
    r", or check that it is read as it should be with `acqlive info`": ", or check its axes",
    r"with `acqlive calibrate`, or give it in µm with --pitch": "with “Calibrate”, or give it in µm, under Set up",
    r"with `calibrate --add`": "under Calibrate, with an image of the slide turned by 90°",
    r"with --objective \(in the window, under Calibrate\)": "under Calibrate",
    r"with --axial-factor": "with “Analyse with it”",
    r" \(--(?:forget|config|gap|indices|spheres)\)": "",
    r"or leave out --scheduler to": "or start acqlive without a scheduler to",
    r"use `--config sim`": "load “sim”",
    r"with the option 'dark' on": "with “Dark” ticked",
    r"with the option 'dark' off": "with “Dark” not ticked",
}


def in_window_words(text: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        text = re.sub(pattern, replacement, text)
    return text
