import asyncio

from labctl_balance import Balance

from labctl.testing import check_contract, transcript


def test_the_bytes_on_the_wire():
    exchanges = [(b"W\r\n", b"W 812.40 g, relay 0\r\n"), (b"RELAY 1\r\n", b"OK\r\n")]
    with transcript(Balance, {"port": "COM3"}, {"mass": "input", "drain": "output"}, exchanges) as balance:
        assert asyncio.run(balance.read()) == {"mass": 812.4, "drain": False}
        asyncio.run(balance.write("drain", True))


def test_the_contract():
    options = {"driver": "balance", "port": "COM3", "timeout": "0.3 s"}
    asyncio.run(check_contract(options, {"mass": 812.4, "drain": True}))
