from tests.support import need_module

need_module("libsumo")
