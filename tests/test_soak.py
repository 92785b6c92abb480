from tests.soak import passed, soak


def test_a_short_soak(tmp_path):
    figures = soak(tmp_path, kills=12, writes=400)
    assert passed(figures), figures
