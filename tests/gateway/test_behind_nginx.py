from devtools.nginx import run_nginx, shipped_site
from devtools.processes import free_port, through
from devtools.replay import HYRAX, replay


def test_the_shipped_nginx_form_gives_fedoras_own_answers(front, site, program):
    program("nginx")
    port, folder = free_port(), site.folder / "nginx"
    form = shipped_site("nginx-gateway.conf", folder, site.root, port, 0)
    with run_nginx(form.replace("127.0.0.1:8082", f"127.0.0.1:{front.port}"), folder, port):
        score = replay(HYRAX, f"{through(port, front.url)}/hyrax")
        front.url = through(port, front.url)
        front.put("/a%20b%3Bc", body := bytes(3_000_000))
        assert front.call("GET", "/a%20b%3Bc").content == body
    assert (score.wrong[:5], score.right) == ([], 483)
    assert len(list(site.store.ids())) == 5
