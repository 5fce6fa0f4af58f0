import hashlib
from html.parser import HTMLParser

from tests.command import result
from tests.skies import write_small_run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_self_contained_and_escapes_names(tmp_path):
    folder = tmp_path / "<script>alert(1)<i>&"
    (row,) = result("run", write_small_run(folder, polarized=True, count=4))
    page = Page(folder / "output" / "report.html")
    assert not {"script", "i", "link", "a"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert all(image["src"].startswith("data:image/png;base64,") for image in images)
    captions = " ".join(image["alt"] for image in images)
    for plot in ("Map: U", "Mask", "Noise", "E_lm", "Model check", "of the filter", "of F", "null histogram", "lmax"):
        assert plot in captions
    checksum = hashlib.sha256((folder / "map.fits").read_bytes()).hexdigest()
    for text in (str(folder), checksum, f"{row['fnl']:.0f}", "montecarlo.seed = 1", "ducc0"):
        assert text in page.text
