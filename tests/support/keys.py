"""Give a network's parties their keys, as its users would."""

from support.network import assert_ends


def known_keys(net, code=None):
    return (net.config(code) if code else net.request).with_name("network.keys")


def share_keys(net):
    made = [net.center("keygen"), *(net.site(code, "keygen") for code in net.codes)]
    for ran in made:
        assert_ends(ran, 0)
    for code in (None, *net.codes):
        known_keys(net, code).write_text("".join(ran.out for ran in made))


def give_keys(net):
    share_keys(net)
    net.edit(known_keys="network.keys")
    for code in net.codes:
        net.edit_site(code, known_keys="network.keys")
    return net
