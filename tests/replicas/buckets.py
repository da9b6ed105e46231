"""Looking into a bucket without the product, and a proxy that fails as S3 does."""

from contextlib import contextmanager

import boto3

from tests.proxy import proxy_to

ARCHIVED = 499
_ERRORS = {403: (403, "AccessDenied"), 500: (500, "InternalError")}
_ERRORS[ARCHIVED] = 403, "InvalidObjectState"


def client(endpoint):
    keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing"}
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)


class Bucket:
    def __init__(self, s3, url):
        self.s3, self.url, self.name = s3, url, url.split("/")[2]

    def call(self, method, **arguments):
        return getattr(self.s3, method)(Bucket=self.name, **arguments)

    def keys(self):
        return [each["Key"] for each in self.call("list_objects_v2").get("Contents", ())]

    def contents(self):
        return {key: self.call("get_object", Key=key)["Body"].read() for key in self.keys()}

    def etags(self):
        listed = self.call("list_objects_v2").get("Contents", ())
        return {each["Key"]: each["ETag"] for each in listed}

    def uploads(self):
        return [each["Key"] for each in self.call("list_multipart_uploads").get("Uploads", ())]

    def keep_versions(self):
        self.call("put_bucket_versioning", VersioningConfiguration={"Status": "Enabled"})

    def versioned_keys(self):
        return {each["Key"] for each in self.call("list_object_versions").get("Versions", ())}


def is_download(method, path):
    return method == "GET" and "?" not in path


@contextmanager
def faulty_s3(endpoint):
    """Its `fault` may also give ARCHIVED."""
    with proxy_to(endpoint) as proxy:

        class Handler(proxy.RequestHandlerClass):
            def _answer(self, status, headers=(), data=b"", **options):
                if not headers and status in _ERRORS:
                    status, code = _ERRORS[status]
                    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
                    data = b"" if self.command == "HEAD" else body.encode()
                super()._answer(status, headers, data, **options)

        proxy.RequestHandlerClass = Handler
        yield proxy
