"""The simulator, from which every network's examples and the uncertainty's calibration come.

`scenes` and `volumes` make clean images. `noises` and `colour` add an instrument's noise, and
`operators` draws forward models. `problems` joins them into what a solve is given.
"""
