"""Simulated field studies: random worlds, studied as people study them, and fitted by default.

A fit must hold the truth, or name the cause in a serious note or a refusal. One seed is one study.

    python -m tests.field --studies 2000 --jobs 2 --out studies.csv
    python -m tests.field --show 17

`kinds` draws what a study is like, `worlds` its rates and the lives that follow from them, and
`fieldwork` what is seen and written down. `truth` works out the right answers. None of these knows
the package: `analyst` alone imports it, to state and fit the model. `scoring` compares the two,
and `workers` runs many studies, with a limit on CPU time that needs Linux or macOS.
"""
