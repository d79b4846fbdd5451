//! Helpers for the manager's clients.

use tonic::{Status, transport::Channel};

use crate::v1;

/// A client of the manager. Make one from [`crate::Daemon::connect`].
pub type ManagerClient = v1::manager_client::ManagerClient<Channel>;

/// The manager's status, with all its pages joined.
pub async fn full_status(client: &mut ManagerClient) -> Result<v1::StatusResponse, Status> {
    let mut all = v1::StatusResponse::default();
    loop {
        let request = v1::StatusRequest {
            page: all.next_page,
            ..Default::default()
        };
        let page = client.status(request).await?.into_inner();
        all.interfaces.extend(page.interfaces);
        all.reservations.extend(page.reservations);
        all.next_page = page.next_page;
        if all.next_page == 0 {
            return Ok(all);
        }
    }
}
