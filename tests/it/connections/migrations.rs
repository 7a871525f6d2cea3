use pg_tide::pg::migrate;

use crate::support::Database;

#[tokio::test]
async fn an_installed_schema_passes_the_check() {
    let db = Database::new().await;
    let connection = db.target().connect("test").await.unwrap();
    migrate::check(&connection).await.unwrap();
    let mut wire = db.target().connect_replication().await.unwrap();
    assert_eq!(
        wire.query("IDENTIFY_SYSTEM").await.unwrap()[0][3],
        Some(db.name.clone())
    );
}
