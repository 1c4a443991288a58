import pytest

from flyprac_net.errors import FlypracError
from flyprac_net.files import create_key, load_key, load_link_key

SECRET = bytes(range(32))
LINE = f"flyprac-key-v1:{SECRET.hex()}"


def test_new_keys_are_private_different_and_never_replace_a_file(tmp_path):
    create_key(tmp_path / "a"), create_key(tmp_path / "b")
    secret = load_key(tmp_path / "a").secret
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600
    assert secret != load_key(tmp_path / "b").secret
    with pytest.raises(FlypracError, match="exists already"):
        create_key(tmp_path / "a")
    assert load_key(tmp_path / "a").secret == secret


def test_a_relay_key_serves_a_relay_only(tmp_path):
    create_key(tmp_path / "full")
    create_key(tmp_path / "relay", relay_key_of=tmp_path / "full")
    full = load_key(tmp_path / "full")
    assert (
        load_link_key(tmp_path / "relay").secret
        == load_link_key(tmp_path / "full").secret
        == full.link.secret
    )
    assert full.secret.hex() not in (tmp_path / "relay").read_text()
    with pytest.raises(FlypracError, match="is a relay key"):
        load_key(tmp_path / "relay")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text", [LINE, f"{LINE}\r\n", f"\r\n# Größe\r  {LINE.upper()}\xa0\t\r\n\x1a"], ids=range(3)
)
def test_a_key_loads_after_an_editor_has_saved_it(tmp_path, encoding, text):
    (tmp_path / "key").write_bytes(text.encode(encoding))
    assert load_key(tmp_path / "key").secret == SECRET


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a flyprac key"),
        (LINE[:-1], "not 64 hex digits"),
        (f"{LINE}\n{LINE}", "2 keys"),
        (LINE.replace("v1", "v2"), "version 2"),
    ],
)
def test_a_bad_key_file_is_explained_without_showing_the_key(tmp_path, text, message):
    (tmp_path / "key").write_text(text)
    with pytest.raises(FlypracError, match=message) as raised:
        load_key(tmp_path / "key")
    assert SECRET.hex()[:16] not in str(raised.value)
