use super::*;
use crate::state::DataDir;

#[tokio::test]
async fn every_logout_of_a_long_outage_is_saved_afterwards() {
    let scratch = tempfile::tempdir().unwrap();
    let obstacle = scratch.path().join("data");
    std::fs::write(&obstacle, "a file where the folder should be").unwrap();
    let durable = Durable::Folder(DataDir::new(obstacle.clone()));
    let (first, sids) = (Revocations::new(&durable), (0..10_100).map(|n| n.to_string()));
    for sid in sids.clone() {
        let (issuer, value) = ("me".into(), sid.into());
        let logout = Revocation { issuer, claim: Claim::Sid, value, client: None, at: 1, until: 2 };
        first.record(logout).await.unwrap_err();
    }

    std::fs::remove_file(obstacle).unwrap();
    first.save().await.unwrap();

    let second = Revocations::new(&durable);
    second.ready().await.unwrap();
    for sid in sids {
        let login = || Login { sid: Some(&sid), ..Login::default() };
        assert_eq!(second.status("me", true, login), LoginStatus::Ended, "{sid}");
    }
}
