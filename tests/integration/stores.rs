//! The command against web and S3 servers on loopback that are less than the ideal.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::process::{analyze, each, ndv, outcome};
use crate::sql::{parquet_bytes, series, small_pages};

/// A request's first line and its headers, in lower case but for the values.
type Request = String;

struct Response {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Response {
    fn empty(status: u16) -> Self {
        Self { status, headers: String::new(), body: Vec::new() }
    }

    fn whole(body: &[u8]) -> Self {
        Self { body: body.to_vec(), ..Self::empty(200) }
    }

    /// The part of `body` that `request` asks for.
    fn ranged(request: &Request, body: &[u8]) -> Self {
        let range = request.lines().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
        let Some((first, last)) = range else { return Self::whole(body) };
        let headers = format!("Content-Range: bytes {first}-{last}/{}\r\n", body.len());
        Self { status: 206, headers, body: body[first.parse().unwrap()..=last.parse().unwrap()].to_vec() }
    }

    fn with(self, header: &str) -> Self {
        Self { headers: format!("{}{header}\r\n", self.headers), ..self }
    }
}

/// Returns the server's host and port, and the requests that it has had.
fn serve(answer: impl Fn(&Request) -> Response + Send + 'static) -> (String, Arc<Mutex<Vec<Request>>>) {
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<_>>>::default());
    let (address, seen) = (listener.local_addr().unwrap().to_string(), Arc::clone(&requests));
    std::thread::spawn(move || {
        for mut connection in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&connection).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let request: Request = lines.map(|line| line + "\n").collect();
            let Response { status, headers, body } = answer(&request);
            let head =
                format!("HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
            let body = if request.starts_with("HEAD") { &[] } else { &body[..] };
            seen.lock().push(request);
            // A client may hang up on a body that it did not ask for.
            connection.write_all(&[head.as_bytes(), body].concat()).ok();
        }
    });
    (address, requests)
}

async fn parquet() -> Vec<u8> {
    parquet_bytes(&series("v % 300 AS x", 20_000).await, small_pages(5000))
}

fn counted(url: &str) -> Result<u64, String> {
    let folder = tempfile::tempdir().unwrap();
    Ok(each(&analyze(folder.path(), &[url])?, "ndv")[0].as_u64().unwrap())
}

fn sql(script: &str) -> Result<String, String> {
    outcome(&mut ndv(tempfile::tempdir().unwrap().path(), &["-q", "--format", "csv", "-c", script]), "")
}

#[tokio::test]
async fn a_server_that_ignores_ranges_and_lists_nothing() {
    let (parquet, csv) = (parquet().await, String::from_iter((0..20_000).map(|row| format!("{}\n", row % 300))));
    let (host, requests) = serve(move |request| match request.split(' ').take(2).collect::<Vec<_>>()[..] {
        ["PROPFIND", _] => Response::empty(501),
        [_, "/a.parquet"] => Response::whole(&parquet),
        [_, "/a.csv"] => Response::whole(format!("x\n{csv}").as_bytes()),
        _ => Response::empty(404),
    });
    for file in ["a.parquet", "a.csv"] {
        assert_eq!(counted(&format!("http://{host}/{file}")), Ok(300));
        let downloads = requests
            .lock()
            .drain(..)
            .filter(|request| request.starts_with("GET") && !request.contains("range:"))
            .count();
        assert_eq!(downloads, 1);
        assert_eq!(sql(&format!("SELECT approx_ndv_sampled(x) AS n FROM 'http://{host}/{file}'")).unwrap(), "n\n300\n");
        requests.lock().clear();
    }
    let create = format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'http://{host}/b.csv'");
    for message in [counted(&format!("http://{host}/b.csv")).unwrap_err(), sql(&create).unwrap_err()] {
        assert!(message.contains("not found") && message.contains("/b.csv"), "{message}");
    }
}

#[tokio::test]
async fn without_a_tag_a_later_time_is_a_changed_file() {
    let parquet = parquet().await;
    let (host, _) = serve(move |request| {
        let second = u8::from(request.starts_with("GET"));
        Response::ranged(request, &parquet).with(&format!("Last-Modified: Mon, 01 Jan 2024 00:00:0{second} GMT"))
    });
    assert!(counted(&format!("http://{host}/a.parquet")).unwrap_err().contains("changed while it was being sampled"));
}

#[tokio::test]
async fn credentials_in_a_url_are_used_or_refused_by_name() {
    let parquet = parquet().await;
    let (host, _) = serve(move |request| {
        // The first is `ann:p@ss`. A signature covers the method too.
        let is_allowed =
            request.contains("authorization: Basic YW5uOnBAc3M=") || request.starts_with("GET /a.parquet?sig=s3cret ");
        if is_allowed { Response::ranged(request, &parquet) } else { Response::empty(403) }
    });
    let (with_password, signed) =
        (format!("http://ann:p%40ss@{host}/a.parquet"), format!("http://{host}/a.parquet?sig=s3cret"));
    assert_eq!((counted(&with_password), counted(&signed)), (Ok(300), Ok(300)));
    assert!(counted(&format!("http://{host}/a.parquet")).unwrap_err().contains("403"));
    let create = format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{with_password}'");
    assert_eq!(sql(&format!("{create}; SELECT approx_ndv_sampled(x) AS n FROM t")).unwrap().trim(), "n\n300");
    for (message, reason) in [
        (sql(&format!("SELECT * FROM '{signed}'")).unwrap_err(), "a query string cannot be used in SQL"),
        (on_s3(&host, &[], &["analyze", "s3://key:s3cret@bucket/a.parquet"]).unwrap_err(), "set AWS_ACCESS_KEY_ID"),
        (
            on_s3(&host, &[], &["-c", "COPY (VALUES (1)) TO 's3://key:s3cret@bucket/a.csv'"]).unwrap_err(),
            "set AWS_ACCESS_KEY_ID",
        ),
    ] {
        assert!(message.contains(reason) && !message.contains("s3cret"), "{message}");
    }
}

/// Runs the command with `host` as its S3 endpoint, and as the proxy for any request to AWS.
fn on_s3(host: &str, more: &[(&str, &str)], arguments: &[&str]) -> Result<String, String> {
    let (folder, endpoint) = (tempfile::tempdir().unwrap(), format!("http://{host}"));
    let mut command = ndv(folder.path(), arguments);
    command.env_clear().envs([
        ("AWS_ENDPOINT", endpoint.as_str()),
        ("HTTPS_PROXY", endpoint.as_str()),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    outcome(command.env("HOME", folder.path()).envs(more.iter().copied()), "")
}

#[tokio::test]
async fn a_custom_endpoint_is_the_only_one_asked_for_its_region() {
    let parquet = parquet().await;
    let (host, requests) = serve(move |request| match request.contains("/eu-west-3/s3/") {
        true => Response::ranged(request, &parquet).with("ETag: \"1\"\r\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT"),
        false => Response::empty(301).with("x-amz-bucket-region: eu-west-3"),
    });
    let create = format!(
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://bucket/a.parquet' OPTIONS ('aws.endpoint' 'http://{host}', \
         'aws.allow_http' 'true', 'aws.access_key_id' 'dummy', 'aws.secret_access_key' 'dummy'); SELECT approx_ndv_sampled(x) FROM t"
    );
    for region in [&[][..], &[("AWS_REGION", "ap-south-1")]] {
        for arguments in [
            ["analyze", "s3://bucket/a.parquet"],
            ["-c", "SELECT max(x) + 1 FROM 's3://bucket/a.parquet'"],
            ["-c", &create],
        ] {
            assert!(on_s3(&host, region, &arguments).unwrap().contains(" 300 "), "{arguments:?}");
        }
    }
    assert!(requests.lock().iter().all(|request| !request.contains("amazonaws")));
}
