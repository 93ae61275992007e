"""AES-256-GCM. The library takes 8 MiB, so it is loaded only by a process that needs it."""


class Cipher:
    """Seals and opens messages under one key."""

    def __init__(self, key: bytes) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        aead = AESGCM(key)
        self.encrypt, self._decrypt, self._forged = aead.encrypt, aead.decrypt, InvalidTag

    def decrypt(self, nonce: bytes, sealed: bytes, associated: bytes | None) -> bytes | None:
        """None if it was altered, or sealed under another key."""
        try:
            return self._decrypt(nonce, sealed, associated)
        except self._forged:
            return None
