//! The shops under `examples/`: each one's own tests, and then its two programs.

use std::{future::poll_fn, path::Path, process::Command};

use nix::sys::signal::Signal;
use tokio_postgres::{AsyncMessage, NoTls};

use crate::support::{Database, Output, Process, Relay, eventually, scratch, tool};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");
/// The JVM's quickest start, and no files in /tmp.
const JVM: [&str; 2] = ["-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"];

struct Shop {
    db: Database,
    _relay: Relay,
}

impl Shop {
    async fn open() -> Self {
        let db = Database::new().await;
        db.sql(include_str!("../../../examples/schema.sql")).await;
        let relay = Relay::start(&db).await;
        relay.ready().await;
        Self { db, _relay: relay }
    }

    fn command(&self, program: &str, folder: impl AsRef<Path>, args: &[&str]) -> Command {
        let (port, name) = (self.db.port(), &self.db.name);
        let jdbc = format!("jdbc:postgresql://127.0.0.1:{port}/{name}?user=app");
        let mut command = Command::new(tool(program));
        command
            .current_dir(Path::new(EXAMPLES).join(folder))
            .args(args)
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .env("DATABASE_URL", self.db.url())
            .env("JDBC_DATABASE_URL", jdbc);
        command
    }

    async fn ships_retries_and_stops(&self, mut order: Command, mut worker: Command) {
        let (db, worker) = (&self.db, Process::spawn(&mut worker));
        worker.wait_log("listening").await;

        // There is no kettle. Its order fails, and is shipped by a retry that nothing announces.
        db.sql(
            "select tide.inbox_configure('shipping', p_max_retries => 1000,
                                         p_retry_schedule => '{100 ms}'::interval[])",
        )
        .await;
        succeed(order.args(["kettle", "2"])).await;
        worker.wait_log("failed: kettle is out of stock").await;
        db.sql("update stock set remaining = 3 where item = 'kettle'")
            .await;
        worker.wait_log("shipped").await;

        // SIGTERM comes in the middle of an event, which is still finished.
        let gate = db.client().await;
        gate.batch_execute("begin; lock stock").await.unwrap();
        db.sql(r#"select tide.outbox_publish('orders', '{"order_id": 0, "item": "kettle", "quantity": 1}')"#)
            .await;
        db.until("select bool_or(not granted) from pg_locks where relation = 'stock'::regclass")
            .await;
        worker.signal(Signal::SIGTERM);
        gate.batch_execute("commit").await.unwrap();
        worker.wait_log("stopped").await;
        let status = worker.exited().await;
        // A JVM reports the signal even after a clean stop.
        assert!(matches!(status.code(), Some(0 | 143)), "{status}");
        let kettles = "select remaining from stock where item = 'kettle'";
        assert_eq!(db.value::<i32>(kettles).await, 0);
    }
}

async fn succeed(command: &mut Command) -> String {
    let output = Output::of(command).await;
    assert!(
        output.status.success(),
        "{}{}",
        output.stdout,
        output.stderr
    );
    output.stdout
}

#[tokio::test]
async fn the_python_shop_passes_its_tests_and_ships_orders() {
    let shop = Shop::open().await;
    let python = |args: &[&str]| shop.command("shop-python", "python", args);

    let report = succeed(&mut python(&["-m", "pytest", "-p", "no:cacheprovider"])).await;
    assert!(report.contains("2 passed"), "{report}");
    shop.ships_retries_and_stops(python(&["shop.py"]), python(&["worker.py"]))
        .await;
}

#[tokio::test]
async fn the_typescript_shop_passes_its_tests_and_ships_orders() {
    let shop = Shop::open().await;
    let node = |file| shop.command("shop-node", "typescript", &["--import", "tsx", file]);

    let report = succeed(&mut shop.command("shop-npm", "typescript", &["test"])).await;
    assert!(report.contains(" pass 2\n"), "{report}");
    shop.ships_retries_and_stops(node("shop.ts"), node("worker.ts"))
        .await;
}

#[tokio::test]
async fn the_java_shop_passes_its_tests_and_ships_orders() {
    let (shop, classes) = (Shop::open().await, scratch());
    let java = |args: &[&str]| shop.command("shop-java", classes.path(), &[&JVM, args].concat());
    let mut javac = shop.command(
        "shop-javac",
        "java",
        &["Shop.java", "Worker.java", "ShopTest.java"],
    );
    javac.args(JVM.map(|option| format!("-J{option}")));
    succeed(javac.arg("-d").arg(classes.path())).await;

    let junit = "org.junit.platform.console.ConsoleLauncher";
    let report = succeed(&mut java(&[junit, "--select-class", "ShopTest"])).await;
    assert!(report.contains(" 2 tests successful"), "{report}");
    shop.ships_retries_and_stops(java(&["Shop"]), java(&["Worker"]))
        .await;
}

#[tokio::test]
async fn an_event_that_reaches_the_inbox_wakes_the_workers() {
    let shop = Shop::open().await;
    let connected = tokio_postgres::connect(&shop.db.url(), NoTls).await;
    let (client, mut connection) = connected.unwrap();
    let heard = tokio::spawn(poll_fn(move |context| connection.poll_message(context)));
    client.batch_execute("listen shipping").await.unwrap();

    shop.db
        .sql("select tide.outbox_publish('orders', '{}')")
        .await;
    eventually("a notification", || async {
        heard.is_finished().then_some(())
    })
    .await;
    let heard = heard.await.unwrap();
    assert!(
        matches!(heard, Some(Ok(AsyncMessage::Notification(_)))),
        "{heard:?}"
    );
}
