"""A throwaway certificate authority."""

import tempfile
from pathlib import Path

import trustme

from controller.net.tls import Credentials


class Authority:
    def __init__(self, folder):
        self._ca = trustme.CA()
        self._folder = folder

    def issue(self, *addresses):
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        leaf = self._ca.issue_cert("127.0.0.1", *addresses)
        files = {
            "cert": leaf.cert_chain_pems[0],
            "key": leaf.private_key_pem,
            "ca": self._ca.cert_pem,
        }
        for name, pem in files.items():
            pem.write_to_path(folder / name)
        return Credentials(*(str(folder / name) for name in files))
