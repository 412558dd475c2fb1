import copy
import pickle

import numpy as np

import jlingam as jl


def test_a_lambda_in_a_result_survives_pickling_and_is_shared_by_copies():
    scale = 3
    laws = jl.simulate.laplace, lambda key, n: scale * n
    model = jl.simulate.Model(np.zeros((2, 2)), np.ones(2), np.zeros(2), np.zeros((2, 0)), laws)
    assert copy.copy(model).noise == copy.deepcopy(model).noise == laws
    named, anonymous = pickle.loads(pickle.dumps(model)).noise
    assert named is jl.simulate.laplace and anonymous(None, 2) == 6
