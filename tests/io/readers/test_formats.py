from pathlib import Path

import pytest

import bhm_mpi as bhm


def test_a_file_that_two_formats_claim_is_refused():
    Path("both.txt").write_text('{"axes": [\nBEGIN YODA_HISTO1D_V2 /h\n')
    with pytest.raises(bhm.InputError, match="like a YODA file and like a JSON file"):
        bhm.read("both.txt")
