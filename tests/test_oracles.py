from tests.oracles import is_nonnegative


def test_the_rational_proof_sees_a_dip_of_one_rounding():
    assert is_nonnegative([[1.0, -1.0, 1.0]])
    assert not is_nonnegative([[1.0, -1.0 - 2**-52, 1.0]])
