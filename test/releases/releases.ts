/** Every release, oldest first. To add one, add its commit here. */
export const RELEASES = ['bb792f4', '60a6609']
